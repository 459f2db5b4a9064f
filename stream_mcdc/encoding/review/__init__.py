"""What only a sample of whole rows can tell of the columns: entities, absences, copies and false orders."""
