"""From records, frames and times to the cells that the kernels read."""
