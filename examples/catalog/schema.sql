CREATE TABLE products (
    id          bigint PRIMARY KEY,
    name        text NOT NULL,
    price_cents bigint NOT NULL,
    updated_at  timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON products (updated_at);

CREATE TABLE price_history (
    product_id  bigint NOT NULL REFERENCES products,
    price_cents bigint NOT NULL,
    since       timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE orders (
    id        bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    placed_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE order_lines (
    order_id    bigint NOT NULL REFERENCES orders,
    product_id  bigint NOT NULL REFERENCES products,
    price_cents bigint NOT NULL
);

INSERT INTO products (id, name, price_cents)
SELECT n, 'Product ' || n, 100 * n FROM generate_series(1, 100) AS n;
