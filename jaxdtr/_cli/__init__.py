"""The jaxdtr command. The library is imported inside each command, so that help is instant."""
