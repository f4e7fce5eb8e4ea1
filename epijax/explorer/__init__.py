"""The explorer in the browser. `server.serve` runs it.

The page sends its whole view with each request, so the server keeps nothing but caches.
"""
