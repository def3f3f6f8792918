"""The frame of an HTML page: inline CSS, no script, nothing to fetch."""

import html

from danser_tf.explaining.table import visible

_STYLE = """
:root { color-scheme: light dark; --page: #f4f5f7; --card: #fff; --ink: #1b2230; --soft: #5b6474;
  --line: #d5d9e0; --blue: #2569c3; --orange: #c2500f }
@media (prefers-color-scheme: dark) { :root { --page: #14171c; --card: #1e232b; --ink: #e8ebf0;
  --soft: #a0a9b8; --line: #414957; --blue: #74aaf2; --orange: #f59a5b } }
body { font: 15px/1.45 system-ui, sans-serif; color: var(--ink); background: var(--page);
  max-width: 1200px; margin: 0 auto; padding: 12px 20px }
h1 { font-size: 22px; font-weight: 400; margin: 0 } h2 { font-size: 17px; margin: 0 }
bdi { overflow-wrap: anywhere } p, summary { color: var(--soft); margin: 4px 0 10px }
header { display: flex; flex-wrap: wrap; justify-content: space-between; align-items: baseline }
main { display: flex; flex-wrap: wrap; gap: 0 16px } main section { flex: 1 440px; min-width: 0 }
section { background: var(--card); border: 1px solid var(--line); border-radius: 10px;
  padding: 16px; margin-bottom: 16px; overflow-wrap: break-word }
table { border-collapse: collapse; width: 100% } th { font-weight: 400; color: var(--soft) }
td, th { text-align: left; padding: 4px 10px 4px 0 }"""


def whole(title: str, style: str, body: str) -> str:
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{escaped(title)}</title>
<style>{_STYLE}{style}</style>
{body}
</html>"""


def escaped(words: str) -> str:
    """Whatever came from a user's data goes through this."""
    return html.escape(visible(words))
