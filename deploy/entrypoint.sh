#!/bin/sh
# numba reads its cache only from a folder that it can write to, which the image's own is not.
if ! { mkdir -p "$NUMBA_CACHE_DIR" && cp -R "$(dirname "$0")/kernels/." "$NUMBA_CACHE_DIR"; }; then
    echo "warning: Mount a writable /tmp, or the kernels are compiled anew at each start." >&2
fi
exec stream-mcdc "$@"
