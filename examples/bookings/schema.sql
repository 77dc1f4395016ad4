CREATE TABLE properties (
    org_id text NOT NULL,
    id     bigint NOT NULL,
    name   text NOT NULL,
    price  numeric(10, 2) NOT NULL,
    notes  text NOT NULL DEFAULT '',
    PRIMARY KEY (org_id, id)
);

CREATE TABLE bookings (
    id          bigint PRIMARY KEY,
    org_id      text NOT NULL,
    property_id bigint NOT NULL,
    check_in    date NOT NULL,
    check_out   date NOT NULL,
    status      text NOT NULL DEFAULT 'confirmed',
    guest_note  text NOT NULL DEFAULT '',
    FOREIGN KEY (org_id, property_id) REFERENCES properties ON DELETE CASCADE
);

-- The WAL carries a row's old values only for its replica identity. Rules need them to find
-- the days that a booking has left, and to tell which columns an update changed.
ALTER TABLE properties REPLICA IDENTITY FULL;
ALTER TABLE bookings REPLICA IDENTITY FULL;
