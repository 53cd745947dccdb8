package SignedUrls::Counts;

# What the tests of maxStreams, maxUses and the state file share.

use strict;
use warnings;

use Exporter qw(import);

use SignedUrls::Leaks;
use SignedUrls::Nginx;

our @EXPORT = qw($ZONE counting_server new_link outcome outcomes race);

our $ZONE = 'signed_urls_zone 1m state=state;';

# A server block under policy.yaml, with more directives. It believes X-Real-IP.
sub counting_server {
    my ($more) = @_;
    return <<"END";
server {
    listen 127.0.0.1:%%PORT%% reuseport;
    set_real_ip_from 127.0.0.1;
    signed_urls_config policy.yaml;
    keepalive_requests 1000000;
    $SHOW add_header X-Worker \$pid always;
    location = /metrics { signed_urls off; signed_urls_metrics; }
    $more
}
END
}

# A JWT for the folder of $path that differs from all others.
my $serial = 0;

sub new_link {
    my ($path, %claims) = @_;
    return jwt($path, jti => "$$-" . ++$serial, %claims);
}

# The code and the status of a request, which is a target or the arguments of request() in an array.
# The client has the address 192.0.2.$client.
sub outcome {
    my ($t, $request, $client, @options) = @_;
    my $response = $t->request(ref $request ? @$request : $request, from => '192.0.2.' . ($client // 1), @options);
    return "$response->{code} " . ($response->{'x-status'} // 'none');
}

# The statuses that these clients get in turn.
sub outcomes {
    my ($t, $request, @clients) = @_;
    return join ' ', map { outcome($t, $request, $_) =~ s/^\d+ //r } @clients;
}

# Sends a GET from 64 addresses at once, and returns the responses. $meanwhile runs while they are sent.
sub race {
    my ($t, $link, $meanwhile) = @_;
    local $SIG{PIPE} = 'IGNORE';
    my @clients = map { $t->connect } 1 .. 64;
    print { $clients[$_]{socket} } "GET $link HTTP/1.1\r\nHost: a\r\nX-Real-IP: 198.51.100.$_\r\n\r" for 0 .. 63;
    print { $_->{socket} } "\n" for @clients;
    $meanwhile->() if $meanwhile;
    return map { $_->read_response('GET') } @clients;
}

1;
