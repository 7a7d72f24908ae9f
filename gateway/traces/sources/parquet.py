"""The records of a Parquet file, a batch at a time."""

from typing import IO, Any

from gateway.errors import UserError
from gateway.traces.findings import Findings
from gateway.traces.sources.jsontext import Records

SIGNATURE = b"PAR1"

_BATCH_ROWS = 1024


def parquet_records(file: IO[bytes], findings: Findings) -> Records:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError as error:
        raise UserError(
            f"{findings.path}: this is a Parquet file; to read it, install the extra with "
            f"pip install '.[parquet]' in sortedf's folder ({error})"
        ) from None

    def readable(column: Any) -> Any:
        if pyarrow.types.is_timestamp(column.type):  # Python's times have no nanoseconds.
            return column.cast(pyarrow.timestamp("us"), safe=False).cast(pyarrow.string())
        if pyarrow.types.is_duration(column.type):
            return column.cast(pyarrow.duration("us"), safe=False).cast(pyarrow.int64())
        if pyarrow.types.is_map(column.type):
            return pyarrow.array(
                [{"key": key, "value": value} for key, value in pairs or ()]
                for pairs in column.to_pylist()
            )
        return column

    number = 0
    try:
        table = pyarrow.parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
        for batch in table.iter_batches(_BATCH_ROWS, use_threads=False):
            columns = [readable(column).to_pylist() for column in batch.columns]
            names = [
                each.name + "_us" * pyarrow.types.is_duration(each.type) for each in batch.schema
            ]
            for values in zip(*columns, strict=True):
                number += 1
                yield number, dict(zip(names, values, strict=True))
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise UserError(f"{findings.path}: cannot read it as Parquet ({error})") from None
