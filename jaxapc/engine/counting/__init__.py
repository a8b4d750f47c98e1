"""Arrow batches in, cells out: prepare each batch's digits, count them on the device, and resolve the counts."""
