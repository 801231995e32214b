"""The ways to a server. Each gives the multiplexer a bare socket, whatever lies behind that."""
