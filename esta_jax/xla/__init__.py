"""All that knows the habits of JAX, its compiler or a device, each trick with its reason."""
