"""Draws the side-by-side results as an SVG of bar charts."""

from html import escape

from harness import Row, show

COLUMNS = {
    "First, s": "First snapshot, s",
    "Later, s": "Later snapshots, s",
    "Restore, s": "Restore, s",
    "Later, MB": "They add, MB",
}
LEFT, TOP, WIDTH, BAR, LINE, GAP = 150, 34, 190, 135, 16, 16
STYLE = """
text { font: 12px sans-serif; fill: #24292f } .strong { font-weight: bold }
.page { fill: #fff } .peer { fill: #afb8c1 } .ours { fill: #0969da }
@media (prefers-color-scheme: dark) {
  text { fill: #e6edf3 } .page { fill: #0d1117 } .peer { fill: #57606a } .ours { fill: #58a6ff }
}
"""


def text(x: float, y: float, words: str, strong: bool = False) -> str:
    weight = ' class="strong"' if strong else ""
    return f'<text x="{x:.0f}" y="{y:.0f}"{weight}>{escape(words)}</text>'


def draw(rows: list[Row]) -> str:
    parts = [text(LEFT + WIDTH * index, 20, title, strong=True) for index, title in enumerate(COLUMNS.values())]
    y = TOP
    for workload in dict.fromkeys(str(row["Workload"]) for row in rows):
        group = [row for row in rows if row["Workload"] == workload]
        parts.append(text(10, y + 11, workload, strong=True))
        for row in group:
            tool = str(row["Tool"]).split()[0]
            parts.append(text(85, y + 11, tool, tool == "backup"))
            for index, column in enumerate(COLUMNS):
                if column in row:
                    x, kind = LEFT + WIDTH * index, "ours" if tool == "backup" else "peer"
                    length = max(1, BAR * float(row[column]) / max(float(other[column]) for other in group))
                    parts.append(f'<rect class="{kind}" x="{x}" y="{y + 1}" width="{length:.1f}" height="12"/>')
                    parts.append(text(x + length + 4, y + 11, show(row[column]), tool == "backup"))
            y += LINE
        y += GAP
    size = f'width="{LEFT + WIDTH * len(COLUMNS)}" height="{y}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} role="img"><title>Time and space by tool</title>'
    return "\n".join([head, f"<style>{STYLE}</style>", f'<rect class="page" {size}/>', *parts, "</svg>\n"])
