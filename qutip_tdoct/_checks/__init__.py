"""What a run checks about itself. Each check is one file; `diagnostics` lists them."""
