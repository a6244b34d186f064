import java.io.File;
import java.net.InetAddress;
import java.security.KeyStore;
import java.security.cert.X509Certificate;
import java.util.concurrent.FutureTask;
import javax.net.ssl.*;

/** Takes a password and folders with stores. Each folder serves mutual TLS to the next, and both peers' IDs are printed. */
public class Handshake {
  public static void main(String[] args) throws Exception {
    char[] password = args[0].toCharArray();
    InetAddress loopback = InetAddress.getLoopbackAddress();
    for (int i = 1; i < args.length; i++) {
      SSLContext server = contextOf(args[i], password);
      SSLContext client = contextOf(args[i % (args.length - 1) + 1], password);
      try (var listener = (SSLServerSocket) server.getServerSocketFactory().createServerSocket(0, 1, loopback)) {
        listener.setNeedClientAuth(true);
        var caller = new FutureTask<>(() -> peerOf((SSLSocket) listener.accept()));
        new Thread(caller).start();
        String service = peerOf((SSLSocket) client.getSocketFactory().createSocket(loopback, listener.getLocalPort()));
        System.out.println(service + " served " + caller.get());
      }
    }
  }

  static SSLContext contextOf(String folder, char[] password) throws Exception {
    var keys = KeyManagerFactory.getInstance(KeyManagerFactory.getDefaultAlgorithm());
    keys.init(KeyStore.getInstance(new File(folder, "keystore.p12"), password), password);
    var roots = TrustManagerFactory.getInstance(TrustManagerFactory.getDefaultAlgorithm());
    roots.init(KeyStore.getInstance(new File(folder, "truststore.p12"), password));
    var context = SSLContext.getInstance("TLS");
    context.init(keys.getKeyManagers(), roots.getTrustManagers(), null);
    return context;
  }

  static String peerOf(SSLSocket socket) throws Exception {
    try (socket) {
      socket.getOutputStream().write(1);
      if (socket.getInputStream().read() != 1) throw new IllegalStateException("the peer sent nothing");
      var leaf = (X509Certificate) socket.getSession().getPeerCertificates()[0];
      return leaf.getSubjectAlternativeNames().iterator().next().get(1).toString();
    }
  }
}
