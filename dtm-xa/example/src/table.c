/* One table in the environment that xa_open has opened on this thread. */
#include <db.h>

int table_open(DB **table) {
    int error = db_create(table, NULL, DB_XA_CREATE);
    if (error) return error;
    error = (*table)->open(*table, NULL, "table.db", NULL, DB_BTREE, DB_CREATE | DB_AUTO_COMMIT | DB_THREAD, 0600);
    if (error) (*table)->close(*table, 0);
    return error;
}

void table_close(DB *table) { table->close(table, 0); }

/* With no transaction named, a handle from DB_XA_CREATE works in the thread's branch. */
int table_put(DB *table, char *key, unsigned key_len, long long value) {
    DBT name = {.data = key, .size = key_len}, data = {.data = &value, .size = sizeof value};
    return table->put(table, NULL, &name, &data, 0);
}

/* A key that is not there reads as 0. */
int table_get(DB *table, char *key, unsigned key_len, long long *value) {
    DBT name = {.data = key, .size = key_len};
    DBT data = {.data = value, .ulen = sizeof *value, .flags = DB_DBT_USERMEM};
    *value = 0;
    int error = table->get(table, NULL, &name, &data, 0);
    return error == DB_NOTFOUND ? 0 : error;
}
