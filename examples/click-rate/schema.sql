-- One row for each advert that was shown. Revenue is 0 unless it was clicked.
CREATE TABLE adverts (region TEXT, placement TEXT, clicked INTEGER, revenue REAL);
