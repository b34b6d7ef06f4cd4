"""Networks for log Z: inputs, the trunk and the heads."""
