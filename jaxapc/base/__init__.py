"""Arrays, threads, devices, atomic files, progress and notices."""
