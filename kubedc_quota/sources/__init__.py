"""Files and live annotations in; validated models, or every error with its file and line, out."""
