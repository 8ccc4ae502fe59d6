package dtm.bench;

import com.atomikos.datasource.xa.XATransactionalResource;
import com.atomikos.icatch.config.Configuration;
import com.atomikos.icatch.jta.UserTransactionManager;
import com.atomikos.jdbc.AtomikosDataSourceBean;
import java.lang.reflect.InvocationHandler;
import java.lang.reflect.InvocationTargetException;
import java.lang.reflect.Proxy;
import java.sql.Connection;
import javax.sql.DataSource;
import javax.sql.XAConnection;
import javax.sql.XADataSource;
import javax.transaction.xa.XAResource;
import org.postgresql.xa.PGXADataSource;

/** Atomikos, with no limit on transactions and few checkpoints. */
final class Atomikos implements Peer {
    private final UserTransactionManager manager = new UserTransactionManager();

    Atomikos() throws Exception {
        System.setProperty("com.atomikos.icatch.registered", "true");
        System.setProperty("com.atomikos.icatch.tm_unique_name", "bench");
        System.setProperty("com.atomikos.icatch.max_actives", "-1");
        System.setProperty("com.atomikos.icatch.checkpoint_interval", "50000");
        System.setProperty("com.atomikos.icatch.default_jta_timeout", "60000");
        manager.init();
    }

    @Override
    public DataSource pool(String name, String url, int size) throws Exception {
        PGXADataSource source = new PGXADataSource();
        source.setUrl(url);
        AtomikosDataSourceBean pool = new AtomikosDataSourceBean();
        pool.setUniqueResourceName(name);
        pool.setXaDataSource(untested(XADataSource.class, source));
        pool.setPoolSize(size);
        pool.init();
        return pool;
    }

    /** Atomikos calls isValid at each borrow, and has no setting for that. No other pool here sends that message. */
    private static <T> T untested(Class<T> type, T real) {
        InvocationHandler handler = (proxy, method, arguments) -> {
            if (method.getName().equals("isValid")) {
                return true;
            }
            try {
                Object result = method.invoke(real, arguments);
                if (result instanceof XAConnection connection && type == XADataSource.class) {
                    return untested(XAConnection.class, connection);
                }
                return result instanceof Connection connection ? untested(Connection.class, connection) : result;
            } catch (InvocationTargetException failure) {
                throw failure.getCause();
            }
        };
        return type.cast(Proxy.newProxyInstance(Atomikos.class.getClassLoader(), new Class<?>[] {type}, handler));
    }

    @Override
    public XAResource noop(String name) {
        if (Configuration.getResource(name) == null) {
            Configuration.addResource(new XATransactionalResource(name) {
                @Override
                protected XAResource refreshXAConnection() {
                    return new Noop(name);
                }
            });
        }
        return new Noop(name);
    }

    @Override
    public void begin() throws Exception {
        manager.begin();
    }

    @Override
    public void enlist(XAResource resource) throws Exception {
        manager.getTransaction().enlistResource(resource);
    }

    @Override
    public void commit() throws Exception {
        manager.commit();
    }
}
