package dtm.bench;

import java.nio.file.Files;
import java.nio.file.Path;
import java.sql.Connection;
import java.sql.PreparedStatement;
import java.util.ArrayList;
import java.util.List;
import java.util.Locale;
import java.util.Scanner;
import java.util.concurrent.atomic.AtomicLongArray;
import java.util.concurrent.locks.ReadWriteLock;
import java.util.concurrent.locks.ReentrantReadWriteLock;
import javax.sql.DataSource;
import javax.transaction.xa.XAResource;

/** Runs one peer on one kind of work, in the current folder, and prints its figures as JSON. */
final class Main {
    /** Latencies are counted in buckets that are each 2% wider than the last. */
    private static final double GROWTH = Math.log(1.02);
    private static final int BUCKETS = 1_300;

    /** The start of each slice is not counted. */
    private static final int RUN_UP_MILLIS = 50;
    /** Each client reads it while it runs, so whoever writes it knows that all have stopped. */
    private static final ReadWriteLock GATE = new ReentrantReadWriteLock();
    private static volatile boolean running;

    private Main() {}

    /**
     * Takes the work, the clients, the system and two JDBC URLs. Each line of input starts a slice of that many
     * seconds. Its figures are printed once all clients have stopped again.
     */
    public static void main(String[] arguments) throws Exception {
        int clients = Integer.parseInt(arguments[1]);
        Peer peer = switch (arguments[2]) {
            case "narayana" -> new Narayana(clients);
            case "atomikos" -> new Atomikos();
            default -> new Bitronix();
        };
        List<DataSource> pools = new ArrayList<>();
        if (arguments[0].startsWith("postgres")) {
            pools.addAll(List.of(peer.pool("a", arguments[3], clients), peer.pool("b", arguments[4], clients)));
        }
        GATE.writeLock().lock();
        List<AtomicLongArray> counts = new ArrayList<>();
        for (int client = 0; client < clients; client++) {
            List<XAResource> idle = pools.isEmpty() ? List.of(peer.noop("a"), peer.noop("b")) : List.of();
            AtomicLongArray latencies = new AtomicLongArray(BUCKETS);
            int row = client;
            counts.add(latencies);
            new Thread(() -> work(peer, idle, pools, row, latencies)).start();
        }
        for (Scanner input = new Scanner(System.in); input.hasNextLine();) {
            double seconds = Double.parseDouble(input.nextLine());
            running = true;
            GATE.writeLock().unlock();
            String figures = slice(counts, seconds);
            running = false;
            GATE.writeLock().lock();
            System.out.println(figures);
        }
        Runtime.getRuntime().halt(0);
    }

    private static String slice(List<AtomicLongArray> counts, double length) throws Exception {
        Thread.sleep(RUN_UP_MILLIS);
        long[] before = sum(counts);
        long cpu = cpuNanos();
        long start = System.nanoTime();
        Thread.sleep((long) (1e3 * length));
        long[] during = sum(counts);
        double seconds = (System.nanoTime() - start) / 1e9;
        long all = 0;
        long done = 0;
        for (int bucket = 0; bucket < BUCKETS; bucket++) {
            all += during[bucket];
            during[bucket] -= before[bucket];
            done += during[bucket];
        }
        String peak = Files.readString(Path.of("/proc/self/status")).split("VmHWM:")[1].trim().split(" ")[0];
        return String.format(Locale.ROOT,
                "{\"per_second\":%f,\"p50_us\":%f,\"p99_us\":%f,\"cpu_us\":%f,\"peak_kib\":%s,\"total\":%d}",
                done / seconds, micros(during, done * 0.5), micros(during, done * 0.99),
                (cpuNanos() - cpu) / 1e3 / Math.max(done, 1), peak, all);
    }

    private static void work(Peer peer, List<XAResource> idle, List<DataSource> pools, int row, AtomicLongArray latencies) {
        try {
            GATE.readLock().lock();
            while (true) {
                while (!running) {
                    GATE.readLock().unlock();
                    Thread.yield();
                    GATE.readLock().lock();
                }
                long start = System.nanoTime();
                peer.begin();
                for (XAResource resource : idle) {
                    peer.enlist(resource);
                }
                for (DataSource pool : pools) {
                    try (Connection connection = pool.getConnection();
                            PreparedStatement update = connection.prepareStatement("update bench set n = n + 1 where id = ?")) {
                        update.setInt(1, row);
                        update.executeUpdate();
                    }
                }
                peer.commit();
                latencies.incrementAndGet(Math.min(BUCKETS - 1, (int) (Math.log(System.nanoTime() - start) / GROWTH)));
            }
        } catch (Exception failure) {
            failure.printStackTrace();
            Runtime.getRuntime().halt(1);
        }
    }

    private static long[] sum(List<AtomicLongArray> counts) {
        long[] sum = new long[BUCKETS];
        for (AtomicLongArray latencies : counts) {
            for (int bucket = 0; bucket < BUCKETS; bucket++) {
                sum[bucket] += latencies.get(bucket);
            }
        }
        return sum;
    }

    private static double micros(long[] counts, double rank) {
        int bucket = 0;
        for (long seen = counts[0]; seen < rank; seen += counts[bucket]) {
            bucket++;
        }
        return Math.exp(GROWTH * (bucket + 0.5)) / 1e3;
    }

    private static long cpuNanos() {
        return ProcessHandle.current().info().totalCpuDuration().orElseThrow().toNanos();
    }
}
