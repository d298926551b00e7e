"""The results as one SVG picture: a bar for each rate, and then the targets."""

from xml.sax.saxutils import escape

from results import number

WIDTH, LINE, BARS_LEFT, BARS_WIDTH = 960, 17, 400, 470
PRODUCT, PEER, MET, MISSED = "#1f6fb2", "#a9b1b9", "#2a7d46", "#c0392b"


class Canvas:
    def __init__(self):
        self.shapes = []
        self.y = LINE

    def text(self, x, words, style=""):
        self.shapes.append(f'<text x="{x:.0f}" y="{self.y}" {style}>{escape(words)}</text>')

    def heading(self, words):
        self.y += LINE
        self.text(10, words, 'font-weight="bold" font-size="14"')
        self.y += LINE + 4

    def bar(self, label, share, colour, value):
        self.text(BARS_LEFT - 8, label, 'text-anchor="end"')
        self.shapes.append(f'<rect x="{BARS_LEFT}" y="{self.y - 11}" height="13" '
                           f'width="{share * BARS_WIDTH:.1f}" fill="{colour}"/>')
        self.text(BARS_LEFT + share * BARS_WIDTH + 6, value)
        self.y += LINE

    def svg(self):
        return "\n".join([
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{self.y}" '
            'font-family="sans-serif" font-size="12">',
            '<rect width="100%" height="100%" fill="white"/>', *self.shapes, "</svg>\n"])


def draw_rates(canvas, table):
    rows = {}
    for row, subject in table.cells:
        if rate := table.median(row, subject):
            rows.setdefault(row, {})[subject] = rate
    if rows:
        canvas.heading(f"{table.title} (operations a second; each group has its own scale)")
    for row, rates in rows.items():
        canvas.text(10, row)
        for subject, rate in rates.items():
            canvas.bar(subject, rate / max(rates.values()),
                       PRODUCT if subject.startswith("replicafs") else PEER, number(rate))
        canvas.y += 6


def draw(results):
    canvas = Canvas()
    canvas.text(10, results.caption(), 'font-size="11"')
    canvas.y += LINE
    for table in results.tables:
        draw_rates(canvas, table)
    canvas.heading("Targets")
    for target in results.targets:
        style = f'fill="{MET if target.met else MISSED}"'
        canvas.text(10, "met" if target.met else "missed", style)
        canvas.text(70, target.name)
        canvas.text(640, f"{number(target.value)} {target.unit}", style)
        canvas.text(760, f"{target.relation} {target.bound:g} {target.unit}")
        canvas.y += LINE
    return canvas.svg()
