"""How results reach the disk. Every file goes through `outputs`; `locking` and `damage` look after stores."""
