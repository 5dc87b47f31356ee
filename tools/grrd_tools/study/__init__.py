"""The paper's experiments, on any folder of scenes. docs/studies.md is their manual."""
