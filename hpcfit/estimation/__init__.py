"""From a recording to parameters and a hidden state. No file is touched here."""
