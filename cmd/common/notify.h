/* systemd's readiness protocol. Any thread. */
#pragma once

/* Sends "READY=1" or "STOPPING=1". Does nothing unless a service manager listens. */
void notify_service_manager(const char *state);
