"""`jaxapc convert`: NCHS's files go to `nchs`, and plain tables are rewritten here."""
