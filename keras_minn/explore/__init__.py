"""A result folder's surrogate in the browser: `explorer` says what to show, `server` sends it, `page.js` draws it."""
