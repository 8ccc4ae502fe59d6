package dtm.bench;

import bitronix.tm.TransactionManagerServices;
import bitronix.tm.internal.XAResourceHolderState;
import bitronix.tm.resource.ResourceRegistrar;
import bitronix.tm.resource.common.RecoveryXAResourceHolder;
import bitronix.tm.resource.common.ResourceBean;
import bitronix.tm.resource.common.XAResourceHolder;
import bitronix.tm.resource.common.XAResourceProducer;
import bitronix.tm.resource.common.XAStatefulHolder;
import bitronix.tm.resource.ehcache.EhCacheXAResourceHolder;
import bitronix.tm.resource.jdbc.PoolingDataSource;
import javax.naming.Reference;
import javax.sql.DataSource;
import javax.transaction.TransactionManager;
import javax.transaction.xa.XAResource;
import org.postgresql.xa.PGXADataSource;

/** Bitronix, with large journals that hold only what recovery needs. */
final class Bitronix implements Peer {
    private final TransactionManager manager;

    Bitronix() {
        TransactionManagerServices.getConfiguration()
                .setServerId("bench").setDisableJmx(true).setFilterLogStatus(true).setMaxLogSizeInMb(64);
        manager = TransactionManagerServices.getTransactionManager();
    }

    @Override
    public DataSource pool(String name, String url, int size) {
        PoolingDataSource pool = new PoolingDataSource();
        pool.setUniqueName(name);
        pool.setClassName(PGXADataSource.class.getName());
        pool.getDriverProperties().setProperty("url", url);
        pool.setMaxPoolSize(size);
        pool.setPreparedStatementCacheSize(8);
        pool.init();
        return pool;
    }

    @Override
    public XAResource noop(String name) throws Exception {
        if (ResourceRegistrar.get(name) == null) {
            ResourceRegistrar.register(new Producer(name));
        }
        return new Held((Producer) ResourceRegistrar.get(name));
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

    /** A resource that knows its holder, so that enlisting it needs no search. */
    private static final class Held extends Noop {
        final EhCacheXAResourceHolder holder;

        Held(Producer producer) {
            super(producer.getUniqueName());
            holder = new EhCacheXAResourceHolder(this, producer);
        }
    }

    private static final class Producer extends ResourceBean implements XAResourceProducer {
        private static final long serialVersionUID = 1;

        Producer(String name) {
            setUniqueName(name);
        }

        @Override
        public XAResourceHolder findXAResourceHolder(XAResource resource) {
            return resource instanceof Held held && held.name.equals(getUniqueName()) ? held.holder : null;
        }

        @Override
        public XAResourceHolderState startRecovery() {
            return new XAResourceHolderState(new RecoveryXAResourceHolder(new Held(this).holder), this);
        }

        @Override
        public void endRecovery() {}

        @Override
        public void setFailed(boolean failed) {}

        @Override
        public void init() {}

        @Override
        public void close() {}

        @Override
        public XAStatefulHolder createPooledConnection(Object factory, ResourceBean bean) {
            throw new UnsupportedOperationException("it has no pool");
        }

        @Override
        public Reference getReference() {
            return new Reference(getUniqueName());
        }
    }
}
