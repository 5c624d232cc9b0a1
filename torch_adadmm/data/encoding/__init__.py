"""How cells become numbers: amounts, dates, and the indicator columns of text."""
