"""Benchmarks of jaxsim beside other packages: ``python -m benchmarks [name ...]``.

A suite is one module here whose name has no leading underscore. It defines ``run(report)``, takes
its measurements with ``_harness.measure`` and writes them to the ``_harness.Report``.
"""
