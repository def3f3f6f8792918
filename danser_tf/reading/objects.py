"""Other libraries' tables, matrices and graphs as DataFrames."""

from typing import Any

import numpy as np
import pandas as pd

from danser_tf.errors import DanserError

SPARSE = "sparse"  # the attribute of a table that was a sparse matrix


def as_frame(source: Any, links: bool) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if hasattr(source, "tocoo"):
        return from_sparse(source, 0)
    if hasattr(source, "is_directed") and links:  # networkx, where a missing weight is 1
        edges = list(source.to_directed(as_view=True).edges(data=True))
        ends = pd.DataFrame([edge[:2] for edge in edges], None, ["user", "friend"], object)
        facts = pd.DataFrame([edge[2] for edge in edges]).fillna({"weight": 1}).dropna(axis=1)
        return pd.concat([ends, facts.drop(columns=ends.columns, errors="ignore")], axis=1)
    if type(source).__module__.startswith("pyspark."):  # its rows are brought to this process
        spark_frame = source.to_spark() if hasattr(source, "to_spark") else source
        source = spark_frame.toArrow() if hasattr(spark_frame, "toArrow") else source
    if not hasattr(source, "__arrow_c_stream__") or len(getattr(source, "shape", "2d")) != 2:
        raise DanserError(
            "Expected a path, a pandas, polars, Arrow or Spark 4 table, a sparse matrix or, for "
            f"links, a networkx graph; got {type(source).__module__}.{type(source).__name__}."
        )
    try:
        import pyarrow
    except ImportError:  # so it is not an Arrow table, and polars has a way of its own
        return pd.DataFrame(source.to_dict(as_series=False), dtype=object)
    return pyarrow.table(source).to_pandas(integer_object_nulls=True)


def from_sparse(matrix: Any, first: int) -> pd.DataFrame:
    """The stored cells, row by row and with any repeats. Rows and columns count from `first`."""
    cells = matrix.tocoo()
    rows, columns = cells.row.astype(np.int64) + first, cells.col.astype(np.int64) + first
    order = np.lexsort((columns, rows))
    frame = pd.DataFrame({0: rows[order], 1: columns[order], 2: cells.data[order]})
    frame.attrs[SPARSE] = True
    return frame
