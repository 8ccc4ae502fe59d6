package dtm.bench;

import com.arjuna.ats.arjuna.common.ObjectStoreEnvironmentBean;
import com.arjuna.ats.arjuna.common.arjPropertyManager;
import com.arjuna.ats.internal.arjuna.objectstore.hornetq.HornetqJournalEnvironmentBean;
import com.arjuna.ats.internal.arjuna.objectstore.hornetq.HornetqObjectStoreAdaptor;
import com.arjuna.ats.internal.jta.transaction.arjunacore.TransactionSynchronizationRegistryImple;
import com.arjuna.common.internal.util.propertyservice.BeanPopulator;
import io.agroal.api.AgroalDataSource;
import io.agroal.api.configuration.supplier.AgroalDataSourceConfigurationSupplier;
import io.agroal.narayana.NarayanaTransactionIntegration;
import jakarta.transaction.TransactionManager;
import java.io.IOException;
import java.io.InputStream;
import java.nio.file.Files;
import java.nio.file.Path;
import javax.sql.DataSource;
import javax.transaction.xa.XAResource;
import org.apache.activemq.artemis.core.io.aio.AIOSequentialFileFactory;
import org.postgresql.xa.PGXADataSource;

/** Narayana on its journal store, with Agroal. */
final class Narayana implements Peer {
    private static final String NATIVE_LIBRARY = "libartemis-native-64.so";

    private final TransactionManager manager;

    Narayana(int clients) throws Exception {
        HornetqJournalEnvironmentBean journal = BeanPopulator.getDefaultInstance(HornetqJournalEnvironmentBean.class);
        journal.setAsyncIO(clients > 1 && loadAsyncIo());
        journal.setSyncDeletes(false);
        journal.setMaxIO(500);
        journal.setBufferFlushesPerSecond(clients == 1 ? 1_000_000 : 4_000);
        BeanPopulator.getDefaultInstance(ObjectStoreEnvironmentBean.class)
                .setObjectStoreType(HornetqObjectStoreAdaptor.class.getName());
        arjPropertyManager.getCoreEnvironmentBean().setNodeIdentifier("bench");
        arjPropertyManager.getCoordinatorEnvironmentBean().setTransactionStatusManagerEnable(false);
        manager = com.arjuna.ats.jta.TransactionManager.transactionManager();
    }

    /**
     * The journal does not look in its jar for its native library, and without that it falls back to NIO. So this
     * copies the library to the current folder, which must be on {@code java.library.path}. False if the jar has
     * none for this system.
     */
    private static boolean loadAsyncIo() throws IOException {
        if (!System.getProperty("os.name").equals("Linux") || !System.getProperty("os.arch").equals("amd64")) {
            return false;
        }
        try (InputStream library = Narayana.class.getResourceAsStream("/lib/linux-x86_64/" + NATIVE_LIBRARY)) {
            Files.copy(library, Path.of(NATIVE_LIBRARY));
        }
        if (!AIOSequentialFileFactory.isSupported()) {
            throw new IOException("Narayana's journal cannot use asynchronous I/O; install libaio");
        }
        return true;
    }

    @Override
    public DataSource pool(String name, String url, int size) throws Exception {
        var integration = new NarayanaTransactionIntegration(manager, new TransactionSynchronizationRegistryImple());
        return AgroalDataSource.from(new AgroalDataSourceConfigurationSupplier().connectionPoolConfiguration(pool -> pool
                .maxSize(size)
                .transactionIntegration(integration)
                .connectionFactoryConfiguration(factory -> factory.connectionProviderClass(PGXADataSource.class).jdbcUrl(url))));
    }

    @Override
    public XAResource noop(String name) {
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
