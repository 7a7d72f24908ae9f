"""Settings: flags beat `SORTEDF_*` variables, which beat the file."""
