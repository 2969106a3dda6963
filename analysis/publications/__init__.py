"""Teams, countries and citations in Crossref's records (Ilnytskyi et al. 2021, section 5.2)."""
