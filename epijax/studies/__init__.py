"""What a command or a study file asks for, as a `Task`; its `Report`; and the claims of the papers."""
