"""The headline figures as an SVG bar chart."""

from html import escape

from tests.bench import workloads
from tests.bench.report import best_peer, cell, ratio

_LABELS = {
    "find": "find with sizes", "tar": "tar of the tree", "cp-in": "cp -r in",
    "read": "read the big file", "write": "write it, fsync",
}  # fmt: skip
_OURS, _PEER = "#1769aa", "#9aa0a6"
_LEFT, _BAR, _ROW, _TOP = 140, 400, 48, 66


def _text(x, y, text, style=""):
    return f'<text x="{x:.0f}" y="{y}" {style}>{escape(text)}</text>'


def _bar(x, y, width, colour):
    return f'<rect x="{x}" y="{y}" width="{max(width, 1):.1f}" height="16" fill="{colour}"/>'


def chart(results, delay_ms):
    """None if the run lacks smbfuse or the peers."""
    pairs = {
        name: (cell(results, "smbfuse", name, delay_ms), best_peer(results, name, delay_ms))
        for name in workloads.MAIN
    }
    pairs = {name: pair for name, pair in pairs.items() if ratio(*pair)}
    if not pairs:
        return None
    scale = _BAR / max(each.seconds for pair in pairs.values() for each in pair)
    parts = [
        _text(16, 24, f"Seconds at a round trip of {delay_ms} ms", 'font-weight="bold"'),
        _bar(_LEFT, 36, 16, _OURS) + _text(_LEFT + 22, 49, "smbfuse"),
        _bar(_LEFT + 100, 36, 16, _PEER) + _text(_LEFT + 122, 49, "best of rclone, smbnetfs, gvfs"),
    ]
    for index, (name, (ours, peer)) in enumerate(pairs.items()):
        top = _TOP + index * _ROW
        parts.append(_text(16, top + 22, _LABELS[name]))
        labels = f"{ours} ({ratio(ours, peer)} times faster)", str(peer)
        for y, each, colour, label in zip(
            (top, top + 18), (ours, peer), (_OURS, _PEER), labels, strict=True
        ):
            width = each.seconds * scale
            parts.append(_bar(_LEFT, y, width, colour) + _text(_LEFT + width + 6, y + 13, label))
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="640" height="{_TOP + len(pairs) * _ROW}" '
        'font-family="sans-serif" font-size="13" fill="#202124">\n'
        '<rect width="100%" height="100%" fill="white"/>\n' + "\n".join(parts) + "\n</svg>\n"
    )
