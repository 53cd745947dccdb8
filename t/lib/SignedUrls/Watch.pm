package SignedUrls::Watch;

# What the tests of "signed_urls_config FILE watch" share.

use strict;
use warnings;

use Carp qw(croak);
use Exporter qw(import);
use File::Basename qw(basename);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

our @EXPORT = qw($ONE_KEY $TENANTS server watching signed_with everywhere count_in_log mount_volume);

our $ONE_KEY = "default: { algorithm: cloudflare, secretFile: key }\n";
our $TENANTS = "tenant: \$host\ndefault: { algorithm: cloudflare, keyDirectory: keys }\n";

# A server block that watches $policy, with more directives. reuseport spreads connections over the workers.
sub server {
    my ($more, $policy) = @_;
    $more   //= '';
    $policy //= 'policy.yaml';
    return <<"END";
server {
    listen 127.0.0.1:%%PORT%% reuseport;
    signed_urls_config $policy watch;
    add_header X-Status \$signed_urls_status always;
    add_header X-Worker \$pid always;
    location / { empty_gif; }
    location = /metrics { signed_urls off; signed_urls_metrics; }
    $more
}
END
}

# Starts nginx with these files. The options are those of SignedUrls::Nginx, and workers (2) and http (server()).
sub watching {
    my ($files, %options) = @_;
    my $workers = delete $options{workers} // 2;
    my $http    = delete $options{http}    // server();
    my $t = SignedUrls::Nginx->new(%options, main => "worker_processes $workers; " . ($options{main} // ''));
    $t->write(%$files)->start($http);
    wait_for('all workers', sub { $t->workers == $workers });
    return $t;
}

# A request with a link that $secret has signed, for a tenant if one is given.
sub signed_with {
    my ($secret, $tenant) = @_;
    return [cloudflare(path => '/a', secret => $secret), $tenant ? (host => $tenant) : ()];
}

# Waits until every worker gives a request this status.
sub everywhere {
    my ($t, $request, $status, $name) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    my %seen;
    wait_for("$status: $name", sub {
        my $response = $t->request(ref $request ? @$request : $request);
        $seen{ $response->{'x-worker'} // '' } = $response->{'x-status'} // 'none';
        !grep { ($seen{$_} // '') ne $status } $t->workers;
    });
    return $t->verdict_is($request, $status, $name);
}

sub count_in_log {
    my ($t, $pattern) = @_;
    return scalar grep {/$pattern/} split /\n/, $t->log;
}

# Gives $directory these files in the steps that Kubernetes takes for a Secret or a ConfigMap.
my $volumes = 0;

sub mount_volume {
    my ($t, $directory, %files) = @_;
    my ($path, $data) = ($t->dir . "/$directory", '..2026_' . ++$volumes);
    $t->write(map { ("$directory/$data/$_" => $files{$_}) } keys %files);
    my $old = readlink "$path/..data";
    symlink $data, "$path/..data_tmp" or croak "symlink: $!";
    rename "$path/..data_tmp", "$path/..data" or croak "rename: $!";
    symlink "..data/$_", "$path/$_" for keys %files;
    unlink grep { !exists $files{ basename $_ } } glob "$path/*";
    succeed('rm', '-r', "$path/$old") if $old;
    return;
}

1;
