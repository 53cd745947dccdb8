package Mirror;

# A stand-in for nginx.org on loopback, with /download and /keys, and signers of its own.

use strict;
use warnings;

use Carp qw(croak);
use File::Temp qw(tempdir);

use Checkout;
use SignedUrls::Nginx;

my @homes;
END { local $? = $?; run(qw(gpgconf --homedir), $_, qw(--kill gpg-agent)) for @homes }

sub new {
    my ($class) = @_;
    my $server = SignedUrls::Nginx->new(binary => 'nginx', module => '', plain => 1);
    # /cut/ promises more than it sends.
    $server->write('html/download/.keep' => '', 'html/keys/.keep' => '')->start(<<'END');
server {
    listen 127.0.0.1:%%PORT%%;
    access_log %%DIR%%/access.log;
    location /cut/ { keepalive_timeout 0; add_header Transfer-Encoding chunked; return 200 "ffff\r\nthe start"; }
}
END
    push @homes, tempdir(CLEANUP => 1);
    return bless { server => $server, home => $homes[-1] }, $class;
}

sub base     { return $_[0]{server}->base }
sub path     { return $_[0]{server}->dir . "/html/$_[1]" }
sub requests { return scalar(() = slurp($_[0]{server}->dir . '/access.log') =~ /\n/g) }
sub stop     { return $_[0]{server}->stop }

sub gpg {
    my ($self, @arguments) = @_;
    return succeed(qw(gpg --batch --yes --pinentry-mode loopback --passphrase), '', '--homedir', $self->{home}, @arguments);
}

# Makes a key, and returns its fingerprint.
sub key {
    my ($self, $name, $lifetime, @options) = @_;
    my $status = $self->gpg(@options, qw(--status-fd 1 --quick-generate-key), "$name\@example.invalid", qw(ed25519 sign), $lifetime // 'never');
    return ($status =~ /KEY_CREATED \w (\w+)/)[0];
}

sub revoke {
    my ($self, $key) = @_;
    return $self->gpg('--import', put("$self->{home}/revocation", slurp("$self->{home}/openpgp-revocs.d/$key.rev") =~ s/^:-/-/mr));
}

# Serves these keys as the first signer's.
sub publish {
    my ($self, @keys) = @_;
    return put($self->path('keys/arut.key'), $self->gpg(qw(--armor --export), @keys));
}

# Serves a folder as the release of a version, and returns the file.
sub release {
    my ($self, $version, $tree) = @_;
    my $file = $self->path("download/nginx-$version.tar.gz");
    succeed(qw(tar -czf), $file, '-C', $tree, "--transform=s,^\\.,nginx-$version,", '.');
    return $file;
}

sub sign {
    my ($self, $file, $key, @options) = @_;
    return $self->gpg(@options, qw(--armor --local-user), $key, '--output', "$file.asc", '--detach-sign', $file);
}

# A checkout that downloads from here, and has this key pinned in place of the first signer's.
sub checkout {
    my ($self, $key, %env) = @_;
    my $checkout = Checkout->new(NGINX_DOWNLOAD_URL => $self->base . '/download', %env);
    my $script   = $checkout->dir . '/scripts/nginx-fetch.sh';
    my $text     = slurp($script);
    $text =~ s/arut:\K[0-9A-F]{40}/$key/ or croak 'no fingerprint to replace';
    put($script, $text);
    return $checkout;
}

1;
