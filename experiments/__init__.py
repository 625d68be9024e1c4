"""The paper's studies and the benchmarks. Run them from the repository root."""
