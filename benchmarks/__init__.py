"""Speed, memory and evaluation counts, measured beside the peers. See docs/benchmarks.md."""
