"""What every layer uses: types, checks, errors, storage, threads and compiling."""
