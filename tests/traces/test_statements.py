import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from delagd.traces.statements import LONGEST_STATEMENT, fold_sql, normal_statement


@pytest.mark.parametrize(
    ("statement", "shape"),
    [
        ("SELECT * FROM t1 WHERE a = -1.5e3 AND b = 'it''s' AND c", "SELECT * FROM t1 WHERE a = ? AND b = ? AND c"),
        ("select a\n  from t where b = true limit 10;", "select a from t where b = ? limit ?"),
        ("SELECT a::text FROM t WHERE b IN ($1, $2, $3) AND c = $4", "SELECT a::text FROM t WHERE b IN (?) AND c = ?"),
        ("SELECT a FROM t WHERE b = %(b)s OR b = :b OR b = @p0", "SELECT a FROM t WHERE b = ? OR b = ? OR b = ?"),
        ("INSERT INTO t (a, b) VALUES (1, now()), (2, now())", "INSERT INTO t (a, b) VALUES (?, now())"),
        ("/* user='ada' */ SELECT 0xFF -- ada", "SELECT ?"),
        ('SELECT "t"."a", "b" FROM "t" WHERE "a" = "u"."a"', 'SELECT "t"."a", "b" FROM "t" WHERE "a" = "u"."a"'),
        ('SELECT a FROM t WHERE b = "ada" OR b IN ("bo", "cy")', "SELECT a FROM t WHERE b = ? OR b IN (?)"),
        (r"SELECT f('C:\', 'secret', 'O\'Brien', E'a\' b', $x$ada$x$)", "SELECT f(?, ?, ?, ?, ?)"),
        ("SELECT a FROM t WHERE b = 'cut sho", "SELECT a FROM t WHERE b = ?"),
        ("SELECT a FROM t WHERE b IN (1, 2, ", "SELECT a FROM t WHERE b IN (?"),
        ("SELECT a FROM t WHERE id = f47ac10b-58cc-4372-a567-0e02b2c3d479", "SELECT a FROM t WHERE id = ?"),
        ("ALTER USER app IDENTIFIED BY secret", "ALTER USER app IDENTIFIED BY ?"),
        ("SET search_path TO globex", "SET ?"),
        ("COMMIT", "COMMIT"),
        ("dbo.GetOrders", "dbo.GetOrders"),
        ('{"a": {"$in": [1, "x:", true]}, b: \'cut', '{"a": {"$in": [?]}, b: ?'),
        ("/users/_search?q=ada", ""),
    ],
)
def test_a_statement_keeps_its_shape_and_no_value(statement, shape):
    assert normal_statement(statement) == shape


def test_the_server_decides_what_is_a_value():
    assert normal_statement(r"""SELECT lower("ada"), 'dogs\' bone'""", "mysql") == "SELECT lower(?), ?"
    assert normal_statement("SELECT secret", "redis") == "SELECT ?"


@settings(max_examples=100)
@given(st.lists(st.text("ab' \"\\,)$-/*\n0"), min_size=2, max_size=2), st.sampled_from(["mysql", "postgresql"]))
def test_no_text_escapes_its_quotes(values, system):
    escaped = [(value.replace("\\", "\\\\") if system == "mysql" else value).replace("'", "''") for value in values]
    statement = "UPDATE t SET a = '{}' WHERE b = '{}'".format(*escaped)
    assert normal_statement(statement, system) == "UPDATE t SET a = ? WHERE b = ?"


def test_a_long_statement_keeps_both_ends():
    shape = normal_statement("SELECT a FROM t " + "JOIN u ON u.a = t.a " * 50 + "WHERE b = 1")
    assert (shape[:15], shape[-11:]) == ("SELECT a FROM t", "WHERE b = ?")
    assert len(shape) <= LONGEST_STATEMENT


@pytest.mark.parametrize(
    ("name", "folded"),
    [
        ("SELECT * FROM orders WHERE id = 51094 AND state = 'open'", "SELECT * FROM orders WHERE id = ? AND state = ?"),
        ("pg.query:UPDATE t SET a = 7", "pg.query:UPDATE t SET a = ?"),
        ("insert into t values (1), (2)", "insert into t values (?)"),
        ("CALL bill('ada')", "CALL bill(?)"),
    ],
)
def test_literals_in_a_name_are_folded(name, folded):
    assert fold_sql(name) == folded


@pytest.mark.parametrize(
    "name",
    [
        *("SELECT shop", "SELECT a FROM t WHERE b = $1", "DELETE /carts", "update user's cart 2", "Call 3 services"),
        *("select the user's plan from cache", "Select 2 items from cart"),
    ],
)
def test_any_other_name_stays(name):
    assert fold_sql(name) == name
