"""Headless Chromium."""

import contextlib
import os
import shutil

from selenium import webdriver
from selenium.webdriver.chrome.service import Service

from . import PORT

FLAGS = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--no-proxy-server",
         "--disable-background-networking", "--disable-component-update", "--disable-sync",
         "--window-size=1280,1000"]


class Page:
    def __init__(self, cluster, driver):
        self.cluster, self.driver = cluster, driver

    def open(self, node):
        self.driver.get(f"http://{node.host.ipv4}:{PORT}/")

    def run(self, script, *arguments):
        return self.driver.execute_script(script, *arguments)

    def texts(self, selector):
        return self.run("return [...document.querySelectorAll(arguments[0])]"
                        ".map(element => element.innerText ?? element.textContent)", selector)

    def text(self, selector):
        return "\n".join(self.texts(selector))

    def wait_text(self, selector, part):
        self.cluster.wait_until(lambda: part in self.text(selector),
                                f"{selector} to show {part!r}", interval=0.2)

    def errors(self):
        """Since the last call: exceptions, failed loads and breaches of the security policy."""
        return [entry["message"] for entry in self.driver.get_log("browser")]


@contextlib.contextmanager
def browser(cluster, host):
    """Meanwhile this thread is on the host too, because it talks to the driver on loopback."""
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or shutil.which("chromium-browser")
    options.ignore_local_proxy_environment_variables()
    for flag in [*FLAGS, f"--user-data-dir={cluster.scratch('browser')}"]:
        options.add_argument(flag)
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with host.entered():
        with webdriver.Chrome(service=Service(shutil.which("chromedriver")),
                              options=options) as driver:
            yield Page(cluster, driver)
