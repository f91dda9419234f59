"""What every suite shares. Importing it needs neither JAX nor a peer."""
