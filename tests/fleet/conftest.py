import pytest

from benchmarks import workloads


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    """Four captures that follow each other, of the same flows."""
    folder, whole = tmp_path_factory.mktemp("files"), workloads.generate("zipf", 1, 400_000)
    parts = workloads.dealt(whole, 4)
    return [
        workloads.write_capture(part, folder / f"{n}.pcap", 10, workloads.START + 10 * n)
        for n, part in enumerate(parts)
    ]
