-- One row, which the test fills with the tenant's slug.
CREATE TABLE whose (slug text NOT NULL);

CREATE TABLE items (name text PRIMARY KEY);

-- Each migration of the cases adds a column.
CREATE TABLE shapes (name text NOT NULL);
INSERT INTO shapes VALUES ('circle');

CREATE TYPE mood AS ENUM ('glad', 'sad');
CREATE TABLE feelings (id serial PRIMARY KEY, mood mood NOT NULL, moods mood[] NOT NULL);
