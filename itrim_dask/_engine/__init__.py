"""Iterative trimming for any loss. Begin with `fit`, then `rounds`; docs/design.md has the glossary."""
