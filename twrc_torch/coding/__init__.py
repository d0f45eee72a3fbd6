"""The turbo code and LDPC codes: their encoders, decoders and files."""
