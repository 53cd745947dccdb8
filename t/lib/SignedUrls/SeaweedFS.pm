package SignedUrls::SeaweedFS;

# A real S3-compatible store that checks signatures, on loopback, with made-up credentials.

use strict;
use warnings;

use Carp qw(croak);
use IO::Socket::INET;
use JSON::PP;

use SignedUrls::Bucket;
use SignedUrls::Nginx;

our %SECRETS = (AKIDFIRST => 'first-made-up-secret-key', AKIDSECOND => 'second-made-up-secret-key');

# Starts the store in the folder of the nginx $t. Its S3 API is on %%PORT_s3%%, and with $t's
# certificate on %%PORT_s3tls%%. A bucket is also at BUCKET.$domain.
sub start {
    my ($class, $t, $domain) = @_;
    my ($weed) = grep {-x} map {"$_/weed"} "$TARGET/seaweedfs/bin", split /:/, $ENV{PATH};
    croak 'there is no weed on PATH; .ci/run installs it with micromamba' if !$weed;
    my @keys = map { { accessKey => $_, secretKey => $SECRETS{$_} } } sort keys %SECRETS;
    $t->write('weed/s3.json' => encode_json({ identities => [{ name => 'test', credentials => \@keys, actions => [qw(Admin Read Write List)] }] }));
    my $dir   = $t->dir . '/weed';
    my @ports = map { ("-$_.port=" . $t->port($_), "-$_.port.grpc=" . $t->port("${_}_grpc")) } qw(master volume filer s3);
    my $pid   = spawn({ output => "$dir/log" }, 'env', '-i', "HOME=$dir", $weed, "-logdir=$dir", 'server', "-dir=$dir",
        qw(-ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false -master.peers=none -master.volumeSizeLimitMB=16),
        qw(-volume.max=32 -volume.minFreeSpace=0 -s3 -s3.port.iceberg=0), @ports, '-s3.port.https=' . $t->port('s3tls'),
        "-s3.config=$dir/s3.json", "-s3.domainName=$domain", "-s3.cert.file=$dir/../tls.crt", "-s3.key.file=$dir/../tls.key",
        "-s3.localSocket=$dir/s3.sock", "-filer.localSocket=$dir/filer.sock");
    wait_for('SeaweedFS to start', sub {
        croak "SeaweedFS did not start:\n" . slurp("$dir/log") if waitpid($pid, POSIX::WNOHANG) > 0;
        IO::Socket::INET->new('127.0.0.1:' . $t->port('s3'));
    });
    return bless { nginx => $t, pid => $pid }, $class;
}

# Creates a bucket. The keys of %objects are names in UTF-8, and its values are contents.
sub create_bucket {
    my ($self, $bucket, %objects) = @_;
    my ($t, $count) = ($self->{nginx}, 0);
    my %files = map { $count++; ($_ => $t->write("uploads/$count" => $objects{$_})->dir . "/uploads/$count") } keys %objects;
    run_boto('upload.py', JSON::PP->new->latin1->encode(\%files), $t->port('s3'), AKIDFIRST => $SECRETS{AKIDFIRST}, $bucket);
    return $self;
}

sub stop { return end($_[0]{pid}) }

1;
