"""PX4's ULog files, through pyulog."""

from __future__ import annotations

from pathlib import Path

from pyulog import ULog

from cascadekit.data.columns import Log, array_column, grouped
from cascadekit.data.readers import Options
from cascadekit.data.readers.limits import Budget


def read(path: Path, options: Options) -> Log:
    """Read each field as `topic.field`, on the time of its topic. A second instance of a topic is `topic[1]`."""
    with path.open("rb") as stream:
        file = ULog(stream)  # nothing in it is compressed, so the file's size bounds the memory
    budget, columns = Budget(), []
    for topic in file.data_list:
        fields = {name: data for name, data in topic.data.items() if "_padding" not in name}
        budget.spend(items=len(fields), values=sum(map(len, fields.values())))
        time = array_column("timestamp", fields.pop("timestamp"), "us")
        signals = [array_column(name, data, "us" * name.startswith("timestamp"), time) for name, data in fields.items()]
        columns += grouped([time, *signals], f"{topic.name}[{topic.multi_id}]" if topic.multi_id else topic.name)
    return Log("ULog", columns, ["Part of the file is damaged, and was skipped."] if file.file_corruption else [])
