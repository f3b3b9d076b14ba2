"""The trusted part. Whatever it is handed, a function here returns only if its claim is exactly true."""
