"""Results as figures. `dispatch.plot` draws any of them, in the colours of `style`."""
