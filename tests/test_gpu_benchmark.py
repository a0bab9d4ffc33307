"""The quick form of ``python -m benchmarks gpu``: every family, at one small size."""

from benchmarks import _families, _harness, gpu


def test_it_checks_and_times_each_family_and_goes_on_after_a_failure(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    # A busy machine must not fail the test.
    monkeypatch.setattr(gpu, "SECONDS_TO_CHECK", 3000)
    monkeypatch.setattr(gpu, "SECONDS", 6000)
    sizes = {name: [family.sizes[0] // 2] for name, family in _families.FAMILIES.items()}
    report = _harness.Report()
    gpu.run(report, {"unknown": [1], **sizes}, tmp_path / "table.txt")

    assert report.failures == ["unknown: the check failed.", "unknown: the device failed."]
    title, _, _, _, unknown, *rows = (tmp_path / "table.txt").read_text().splitlines()
    assert title.startswith("Device: ") and unknown.count("failed") == 6
    for name, row in zip(sizes, rows, strict=True):
        assert row.startswith(name) and " MB" in row and row.count(" s ") >= 3


def test_a_process_that_is_out_of_time_is_stopped():
    found = _harness.series(gpu.times, 0.5, {}, name="mixed logit", sizes=[10**5])
    assert found.cell(0, str) == "ran out of time"
