"""Hydra configs. The wheel carries this folder as zdeep.conf."""
