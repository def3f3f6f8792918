"""What a user can say about files that do not speak for themselves."""

from dataclasses import dataclass, field, fields

from danser_tf.errors import DanserError


@dataclass(frozen=True)
class ReadOptions:
    """How to read ratings and links. What is left as None is detected. Each field is a flag."""

    columns: str | None = field(
        default=None,
        metadata={
            "help": "Columns of the ratings: all in order (user,item,_,rating,timestamp), or "
            "some by name or number (user=reviewer,rating=5)."
        },
    )
    social_columns: str | None = field(
        default=None,
        metadata={
            "help": "Columns of the social file: all in order (user,friend,_,likes), or some "
            "by name or number (user=fan,friend=idol)."
        },
    )
    header: bool | None = field(
        default=None, metadata={"help": "Whether the ratings start with a row of column names."}
    )
    social_header: bool | None = field(
        default=None, metadata={"help": "Whether the social file starts with column names."}
    )
    delimiter: str | None = field(
        default=None, metadata={"help": "What separates cells: any text, 'tab' or 'space'."}
    )
    encoding: str | None = field(
        default=None, metadata={"help": "Code page of files that are not Unicode, such as cp1252."}
    )
    decimal: str | None = field(
        default=None, metadata={"help": "The decimal mark.", "choices": ("point", "comma")}
    )
    date_order: str | None = field(
        default=None,
        metadata={"help": "How to read a date like 01/02/03.", "choices": ("dmy", "mdy", "ymd")},
    )
    undirected: bool = field(default=False, metadata={"help": "Let each link hold both ways."})
    negative_links: str = field(
        default="drop",
        metadata={
            "help": "What to do with links of negative weight (distrust).",
            "choices": ("drop", "keep"),
        },
    )

    def __post_init__(self) -> None:
        for option in fields(self):
            value, choices = getattr(self, option.name), option.metadata.get("choices")
            if choices and value not in (*choices, option.default):
                raise DanserError(
                    f"--{option.name} must be one of {', '.join(choices)}; got {value!r}."
                )
        if self.delimiter is not None and (
            not self.delimiter or set(self.delimiter) & set('"\r\n')
        ):
            raise DanserError("--delimiter cannot be empty, a quote or a line end.")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise DanserError(f"--encoding={self.encoding} is not a known encoding.") from None


DETECT = ReadOptions()
