"""The formats of users' files: files in, plain data out. They know no case, model or sampler."""
