package dtm.bench;

import javax.sql.DataSource;
import javax.transaction.xa.XAResource;

/** A transaction manager. Two of them use javax.transaction, and one jakarta.transaction. */
interface Peer {
    /** Its own kind of connection pool, which tests no connection. */
    DataSource pool(String name, String url, int size) throws Exception;

    /** A resource that does nothing, for one thread, under a name that recovery knows. */
    XAResource noop(String name) throws Exception;

    void begin() throws Exception;

    void enlist(XAResource resource) throws Exception;

    void commit() throws Exception;
}
