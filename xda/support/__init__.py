"""Small tools that every layer uses: errors, checks, random streams, caches, progress."""
