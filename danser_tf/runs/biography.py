"""A run's provenance in words, for `danser inspect --model` and the opening of the report."""

from typing import Any

from danser_tf.data.corpus import Corpus
from danser_tf.runs import provenance

Line = tuple[str, str]  # a label, which is empty if the line goes on from the last, and its text
_COUNTED = {
    "forgotten": "forgot {:,} user(s)",
    "retired": "retired {:,} item(s)",
    "relisted": "relisted {:,} item(s)",
}


def lines(record: dict[str, Any], corpus: Corpus) -> list[Line]:
    """Return all that a run's record says of its training and its updates, and what it holds."""
    return [*_of_training(record), *_of_updates(record), ("holds", _of_corpus(corpus))]


def as_text(found: list[Line]) -> str:
    """Return the lines with their labels in a column."""
    width = max(len(label) for label, _ in found)
    return "\n".join(f"{label:<{width}}  {text}" for label, text in found)


def _of_training(record: dict[str, Any]) -> list[Line]:
    chosen = {"task": record["model"]["settings"]["task"]}
    chosen |= {name: record[name] for name in ("preset", "split", "seed") if name in record}
    flags = " ".join(f"--{name}={value}" for name, value in chosen.items())
    if training := record.get("provenance"):
        found = [("trained", _when(training)), ("", flags), *map(_of_input, training["inputs"])]
    else:
        found = [("trained", "before runs kept their date and their inputs' names"), ("", flags)]
        found += [
            ("", f"{role}: fingerprint {fingerprint[:64]}")
            for role, fingerprint in record.get("fingerprints", {}).items()
        ]
    if record["state"] == "training":
        found.append(("state", "training has not finished"))
    if "format" in record:
        found.append(("saved", f"by danser-tf {record['danser_tf']}, in format {record['format']}"))
    return found


def _of_updates(record: dict[str, Any]) -> list[Line]:
    updates, found = record.get("updates", []), []
    if provenance.has_unlisted_updates(record):
        found.append(("updates", "some by an earlier release, which kept no list of them"))
    elif not updates:
        found.append(("updates", "none"))
    for number, update in enumerate(updates, 1):
        changes = [f"{count:+,} {name}" for name, count in update["added"].items() if count]
        changes += [words.format(update[key]) for key, words in _COUNTED.items() if key in update]
        when = f"{_when(update)}: " if "date" in update else ""
        found.append((f"update {number}", when + (", ".join(changes) or "no count changed")))
        found += map(_of_input, update.get("inputs", []))
    return found


def _when(entry: dict[str, Any]) -> str:
    return f"{_moment(entry['date'])} UTC, by danser-tf {entry['version']}"


def _of_input(one: dict[str, Any]) -> Line:
    facts = [one["name"] or "a table in memory", f"{one['rows']:,} row(s)"]
    if one["first"]:
        facts.append(f"{_moment(one['first'])} to {_moment(one['last'])} UTC")
    facts.append(f"SHA-256 {one['sha256']}" if one["sha256"] else "checksum withheld")
    return "", f"{one['role']}: {', '.join(facts)}"


def _of_corpus(corpus: Corpus) -> str:
    text = ", ".join(f"{count:,} {name}" for name, count in corpus.sizes().items())
    if not corpus.timed:
        return f"{text}; it keeps no times of its rows"
    latest = corpus.rows["timestamp"].to_numpy().max().astype("M8[s]")
    return f"{text}; its latest row is of {_moment(str(latest))} UTC"


def _moment(iso: str) -> str:
    return iso.removesuffix("Z").replace("T", " ")
